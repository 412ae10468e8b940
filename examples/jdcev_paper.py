"""Tables 3, 4, 6 and 7 of the JDCEV paper beside the printed figures, and its two surfaces.

Calvo-Garrido, Diop, Pascucci and Vazquez, "PDE models for the valuation of a non callable
defaultable coupon bond under an extended JDCEV model". The figure goes to the current folder.
"""

import argparse

from matplotlib import pyplot
from numpy.polynomial import Polynomial

import qlcredit as qc

UBS = qc.JDCEVProcess(
    spot=1,
    volatility_scale=Polynomial([0.0523625, 0.0337851]),
    base_intensity=Polynomial([0.0027968, 0.0026639]),
    variance_sensitivity=0.0435673,
    elasticity=-0.268496,
    rate=qc.VasicekProcess(
        -0.009159871729892612, 0.04520533766268042, 0.10334921942765922, 0.02146900332086033
    ),
)
JPM = qc.JDCEVProcess(
    spot=1,
    volatility_scale=Polynomial([0.0356952, 0.0312763]),
    base_intensity=Polynomial([0.00172115, 0.00038362]),
    variance_sensitivity=0.346622,
    elasticity=-0.223027,
    rate=qc.VasicekProcess(
        0.01469383913023823, 0.14485883018483803, 0.03467342840511061, 0.01330207057173363
    ),
    correlation=0.497108,
)
CASES = {
    "UBS": (UBS, qc.CouponBond(100, 0.0125, range(1, 6))),
    "JPM": (JPM, qc.CouponBond(100, 0.0325, range(1, 6))),
}
# fmt: off
PRINTED_ZEROS = [1.006751, 1.009062, 1.007495, 1.002601, 0.994902,
                 0.984889, 0.973024, 0.959738, 0.945429, 0.930463]
# fmt: on
MESHES = (4, 8, 16, 32)
PRINTED_GRIDS = {
    "UBS": {
        90: (102.499496, 102.603837, 102.616859, 102.619028),
        180: (102.499599, 102.605953, 102.617976, 102.619681),
        360: (102.500454, 102.606351, 102.618421, 102.620069),
    },
    "JPM": {
        90: (103.725041, 103.596891, 103.572191, 103.570225),
        180: (103.841153, 103.605155, 103.575270, 103.572747),
        360: (103.794567, 103.602389, 103.576483, 103.574147),
    },
}
PRINTED_METHODS = {
    "UBS": ("102.620069", "102.525 to 102.727", "102.566"),
    "JPM": ("103.574147", "103.556 to 103.657", "103.584"),
}
SIX_PLACES = dict.fromkeys(("ours", "printed", "formula", "PDE"), ".6f")


def galerkin(issuer, elements, steps, rule="trapezoid"):
    scheme = qc.Q2Characteristics(elements, steps)
    return qc.LagrangeGalerkinEngine(issuer, discretization=scheme, recovery_rule=rule)


def table_3():
    riskless, years = qc.JDCEVProcess(1, 0, 0, 0, -1, UBS.rate), range(1, 11)
    solved = [
        galerkin(riskless, 16, 24, "exact").calculate(qc.ZeroCouponBond(1, t)).value for t in years
    ]
    columns = {
        "years": years,
        "formula": UBS.rate.discount(years),
        "PDE": solved,
        "printed": PRINTED_ZEROS,
    }
    print(f"Table 3: riskless zero-coupon bonds\n{qc.ResultTable(columns, SIX_PLACES)}\n")


def grid_table(number, name, quick):
    issuer, bond = CASES[name]
    rows = [
        (steps, mesh, galerkin(issuer, mesh, steps).calculate(bond).value, printed)
        for steps, row in PRINTED_GRIDS[name].items()
        for mesh, printed in zip(MESHES, row, strict=True)
        if not quick or (steps, mesh) == (90, 16)
    ]
    columns = dict(zip(("steps", "mesh", "ours", "printed"), zip(*rows, strict=True), strict=True))
    print(f"Table {number}: {name}, by the trapezoid rule\n{qc.ResultTable(columns, SIX_PLACES)}\n")
    return rows[-1][2]


def table_7(name, solved):
    issuer, bond = CASES[name]
    simulated = qc.MonteCarloEngine(issuer).calculate(bond)
    half = 1.96 * simulated.standard_error
    ours = [
        f"{solved:.6f}",
        f"{simulated.value - half:.3f} to {simulated.value + half:.3f}",
        f"{qc.AsymptoticEngine(issuer, recovery_rule='trapezoid').calculate(bond).value:.3f}",
        f"{qc.SpectralEngine(issuer).calculate(bond).value:.6f}",
    ]
    methods = ["PDE, trapezoid", "simulation, 95%", "expansion, trapezoid", "exact recovery"]
    columns = {"method": methods, "ours": ours, "printed": [*PRINTED_METHODS[name], None]}
    print(f"Table 7: {name}\n{qc.ResultTable(columns)}\n")


def surfaces():
    figure = pyplot.figure(figsize=(11, 4.8), layout="constrained")
    for place, (name, (issuer, bond)) in enumerate(CASES.items(), 1):
        ax = figure.add_subplot(1, 2, place, projection="3d", title=f"The {name} bond")
        qc.plot_surface(galerkin(issuer, 16, 12, "exact").value_surface(bond), ax)
    figure.savefig("jdcev_surfaces.png", dpi=80)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="one mesh only, for Tables 4 and 6")
quick = parser.parse_args().quick
table_3()
finest = {name: grid_table(number, name, quick) for number, name in ((4, "UBS"), (6, "JPM"))}
for name, solved in finest.items():
    table_7(name, solved)
surfaces()
