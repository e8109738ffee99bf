"""The head of a centrifugal pump, in m, against its flow in m³/h."""


def head(x, theta):
    return theta["shutoff"] - theta["friction"] * (x["flow"] / 100) ** 2
