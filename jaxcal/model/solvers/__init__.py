"""The ways to factorise a model's covariance."""

from jaxcal.model.solvers.base import Solver
from jaxcal.model.solvers.dense import Dense
from jaxcal.model.solvers.diagonal import Diagonal
from jaxcal.model.solvers.low_rank import LowRank
from jaxcal.model.solvers.schur import Schur
from jaxcal.model.solvers.vecchia import Vecchia

# By their stored names. A model starts with the first that suits it.
SOLVERS: dict[str, type[Solver]] = {
    "diagonal": Diagonal,
    "low_rank": LowRank,
    "schur": Schur,
    "dense": Dense,
    "vecchia": Vecchia,
}
