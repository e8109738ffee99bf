"""Small PEST cases, and what must hold for any text in their files."""

import re

import numpy as np

from jaxcal.errors import FailedRunError, InputError
from jaxcal.pest.case import Case
from jaxcal.starters.from_pest import project_of

CLASSIC = {
    "case.pst": """pcf
* control data
restart estimation
5 4 1 1 2
1 1 single point 1 0 0
5.0 2.0 0.3 0.03 10
* parameter groups
g relative 0.01 0.0 switch 2.0 parabolic
* parameter data
k     log   factor   2.0D0  0.2  20.0  g  1.0   0.0  1  # a remark
twice tied  factor   4.0    0.2  40.0  g  1.0   0.0  1
rate  none  relative 5.0    1.0  9.0   g  -2.0  1.0  1
depth fixed factor   7.0    1.0  9.0   g  10.0  0.0  1
draw  none  relative 0.0    -4   4     g  1.0   0.0  1
twice k
* observation groups
heads
less_than_flow
* observation data
h1 1.5 10.0 heads
h2 2.5 4.0 heads
q 9.0 2.0 less_than_flow
later 0.0 0.0 heads
* model command line
"sh model.sh"
* model input/output
in.tpl "sub dir\\in.dat"
out.ins out.txt
* prior information
pi1 1.0 * log(k) = 0.3 1.0 heads
++forecasts(later) ++parcov(prior.unc)
++ies_num_reals(50)
""",
    "in.tpl": "ptf $\n$k       $,$ twice         $\n"
    "$rate$ $depth$ $draw     $ $ K               $\n",
    "out.ins": "pif %\n%heads% w !h1! !dum! !h2!\nl2 [q]1:4\n& (later)7:8\n",
    "model.sh": "",
    "prior.unc": """START STANDARD_DEVIATION
  std_multiplier 2
  draw 0.5
END STANDARD_DEVIATION
START COVARIANCE_MATRIX
  file prior.mat
  variance_multiplier 4
END COVARIANCE_MATRIX
""",
    "prior.mat": "2 2 1\n0.01 0.03\n0.03 0.25\n* row and column names\nk\nrate\n",
}
VERSION_2 = CLASSIC | {
    "case.pst": """pcf version=2
* control data keyword
pestmode estimation
forecasts later
parameter_covariance prior.unc
ies_num_reals 50
* parameter data external
par.csv
* observation data external
obs.txt sep=w missing_values=none
* model command line
sh model.sh
* model input
in.tpl "sub dir/in.dat"
* model output external
ins.csv
""",
    "par.csv": """name,partrans,parval1,parlbnd,parubnd,scale,offset,partied,zone
k,log,2,0.2,20,1,0,,a
twice,tied,4,0.2,40,1,0,k,a
rate,none,5,1,9,-2,1,,b
depth,fixed,7,1,9,10,0,,b
draw,none,0,-4,4,,,,b
""",
    "obs.txt": """obsnme obsval weight obgnme standard_deviation
h1 1.5 10 heads none
h2 2.5 1 heads 0.25
q 9 2 less_than_flow none
later 0 0 heads none
""",
    "ins.csv": "pest_file,model_file\nout.ins,out.txt\n",
}
OUTPUT = "title\n HEADS  1.25 x -2.5D+01\n\n 7.5  123.456\n"


def written(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "case.pst"


def opens_or_names_its_place(folder, files):
    """Whether the case opens. If not, its error must name a file, and a line if that has lines."""
    try:
        path = written(folder, {"out.txt": OUTPUT} | files)
        project_of(path, folder / "new")
        case = Case(path)
        case.inputs_at({})
        case.readings(folder)
    except FailedRunError:
        return False
    except InputError as error:
        place = rf"{re.escape(str(folder))}/[^:]*(, line \d+|\.mat|\.jcb): "
        assert re.match(place, str(error)), error
        return False
    return True


def linear(folder, count, rng):
    """A case whose model is a matrix, with correlated priors and bounds that are far away.
    Returns its control file, and the exact posterior of the parameters and of one forecast."""
    names = [f"p{number}" for number in range(count)]
    matrix = rng.standard_normal((9, count)).round(3)
    prior = 0.7 ** abs(np.subtract.outer(range(count), range(count)))
    values = matrix @ rng.multivariate_normal(np.ones(count), prior) + rng.normal(0, 0.5, 9)
    sums = ("+".join(f"({own})*${n}" for n, own in enumerate(row, 1)) for row in matrix)
    files = {
        "case.pst": f"""pcf\n* control data\nrestart estimation\n{count} 9 1 0 1\n1 1 double point
* parameter data\n{"".join(f"{name} none relative 1 -9 11 g 1 0 1{chr(10)}" for name in names)}
* observation data\n{"".join(f"o{n} {v} {2 * (n < 8)} g{chr(10)}" for n, v in enumerate(values))}
* model command line\nawk -f model.awk in.dat > out.txt
* model input/output\nin.tpl in.dat\nout.ins out.txt\n++parcov(prior.cov)\n++forecasts(o8)\n""",
        "in.tpl": "ptf ~\n" + " ".join(f"~{name:22}~" for name in names) + "\n",
        "out.ins": "pif ~\n" + "".join(f"l1 !o{number}!\n" for number in range(9)),
        "model.awk": "{" + "".join(f'printf "%.15g\\n", {own};' for own in sums) + "}",
        "prior.cov": "\n".join([f"{count} {count} 1", *map(str, prior.flat), "* names", *names]),
    }
    seen = matrix[:8]
    gain = np.linalg.solve(seen @ prior @ seen.T + 0.25 * np.eye(8), seen @ prior).T
    mean = 1 + gain @ (values[:8] - seen.sum(axis=1))
    both = np.vstack([np.eye(count), matrix[8]])
    variances = np.diag(both @ (prior - gain @ seen @ prior) @ both.T)
    return written(folder, files), both @ mean, np.sqrt(variances)
