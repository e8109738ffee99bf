"""FMUs that are built from room.c, and the same room in plain NumPy."""

import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
from fmpy import fmi2, fmi3
from scipy.linalg import expm

PARAMETERS = {"air_capacity": 1, "wall_capacity": 10, "to_walls": 300, "to_outside": 80}
OPENING = 30_000
_PARAMETER = 'causality="parameter" variability="fixed"'
_OUTPUT = 'causality="output"'
# In the order of their value references: the name, its attributes, and those of its type.
_REALS = [
    ("air_capacity", _PARAMETER, 'start="1" min="0.2" max="4" unit="MJ/K"'),
    ("wall_capacity", _PARAMETER, 'start="10" min="0" max="1e60" unit="MJ/K"'),
    ("to_walls", f'{_PARAMETER} description="film&#10;model: m4"', 'start="300" unit="W/K"'),
    ("to_outside", _PARAMETER, 'start="80" declaredType="Conductance"'),
    ("fault", _PARAMETER, 'start="0" min="0" max="0"'),
    ("limit", _PARAMETER, 'start="1000" min="1000" max="1000"'),
    ("heat", 'causality="input" variability="discrete"', 'start="0" unit="W"'),
    ("outside", 'causality="input"', 'start="5" unit="degC"'),
    ("temperature", f'{_OUTPUT} initial="exact"', 'start="15" unit="K"'),
    ("wall", 'initial="exact"', 'start="15"'),
    ("der(temperature)", "", 'derivative="{8}"'),
    ("der(wall)", "", 'derivative="{9}"'),
    ("loss", _OUTPUT, ""),
    ("made", _OUTPUT, ""),
]


def _description(version, steps_vary):
    varies = f'canHandleVariableCommunicationStepSize="{str(steps_vary).lower()}"'
    shared = f"""<ModelExchange modelIdentifier="room"/>
        <CoSimulation modelIdentifier="room" {varies}/>
        <DefaultExperiment startTime="0" stepSize="60"/>"""
    conductance = 'min="10" max="400" unit="W/K"'
    boost = 'name="boost" valueReference="20" causality="input" variability="discrete"'
    if version == 2:
        variables = "".join(
            f'<ScalarVariable name="{name}" valueReference="{number}" {own}>'
            f"<Real {typed.format(*range(1, 11))}/></ScalarVariable>"
            for number, (name, own, typed) in enumerate(_REALS)
        )
        return f"""<fmiModelDescription fmiVersion="2.0" modelName="Room" guid="1"
            numberOfEventIndicators="1">{shared}<TypeDefinitions><SimpleType name="Conductance">
            <Real {conductance}/></SimpleType></TypeDefinitions><ModelVariables>{variables}
            <ScalarVariable {boost}><Integer start="0"/></ScalarVariable></ModelVariables>
            <ModelStructure><Outputs><Unknown index="9" dependencies=""/><Unknown index="13"
            dependencies="8"/><Unknown index="14" dependencies=""/></Outputs><Derivatives>
            <Unknown index="11"/><Unknown index="12"/></Derivatives></ModelStructure>
            </fmiModelDescription>"""
    variables = "".join(
        f'<Float64 name="{name}" valueReference="{number}" {own} {typed.format(*range(10))}/>'
        for number, (name, own, typed) in enumerate(_REALS)
    )
    return f"""<fmiModelDescription fmiVersion="3.0" modelName="Room" instantiationToken="1">
        {shared}<TypeDefinitions><Float64Type name="Conductance" {conductance}/></TypeDefinitions>
        <ModelVariables>{variables}<Int32 {boost} start="0"/>
        <Float64 name="gains" valueReference="14" {_PARAMETER} start="0 0"><Dimension start="2"/>
        </Float64></ModelVariables><ModelStructure><Output valueReference="8" dependencies=""/>
        <Output valueReference="12" dependencies="7"/><Output valueReference="13" dependencies=""/>
        <ContinuousStateDerivative valueReference="10"/><ContinuousStateDerivative
        valueReference="11"/><EventIndicator valueReference="5"/></ModelStructure>
        </fmiModelDescription>"""


def library(folder):
    """FMPy wants every function of the standard, so those that the room lacks do nothing."""
    classes = (fmi2.FMU2Model, fmi2.FMU2Slave, fmi3.FMU3Model, fmi3.FMU3Slave)
    names = {name for own in classes for name in dir(own) if name.startswith("fmi")}
    idle = "".join(
        f"__attribute__((weak)) int {name}() {{ return 0; }}\n" for name in sorted(names)
    )
    (folder / "idle.c").write_text(idle)
    sources = [Path(__file__).with_name("room.c"), folder / "idle.c"]
    subprocess.run(["cc", "-O1", "-shared", "-fPIC", "-o", folder / "room", *sources], check=True)
    return (folder / "room").read_bytes()


def packed(path, binary, version, steps_vary=True, platform=None):
    platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", _description(version, steps_vary))
        archive.writestr(f"binaries/{platform}/room{fmpy.sharedLibraryExtension}", binary)
    return path


def twin(x, theta, opening=OPENING):
    """Exact, by the exponential of a matrix whose states hold the inputs too."""
    air, walls = 1e6 * theta["air_capacity"], 1e6 * theta["wall_capacity"]
    inner, seconds = theta["to_walls"], np.asarray(x["seconds"])
    marks = np.union1d(seconds, [0, min(opening, seconds[-1])])
    outside = np.interp(marks, seconds, x["outside"])
    heat = np.asarray(x["heat"])[(np.searchsorted(seconds, marks, "right") - 1).clip(0)]
    states = [np.array([15.0, 15.0])]
    for k, gap in enumerate(np.diff(marks)):
        outer = theta["to_outside"] * (1.5 if marks[k] >= opening else 1)
        rates = np.zeros((4, 4))
        rates[0] = np.array([-inner, inner, 0, heat[k]]) / air
        rates[1] = np.array([inner, -inner - outer, outer, 0]) / walls
        rates[2, 3] = (outside[k + 1] - outside[k]) / gap
        states.append((expm(rates * gap) @ [*states[-1], outside[k], 1])[:2])
    temperature, wall = np.array(states)[np.searchsorted(marks, seconds)].T
    outer = theta["to_outside"] * np.where(seconds >= opening, 1.5, 1)
    return {"temperature": temperature, "loss": outer * (wall - np.asarray(x["outside"]))}
