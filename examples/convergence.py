"""How two PDE schemes converge on one bond, and its value surface.

The figure goes to the current folder.
"""

from matplotlib import pyplot

import qlcredit as qc

firm = qc.MertonProcess(asset_value=100, volatility=0.25, rate=0.05, bankruptcy_cost=0.3)
bond = qc.ZeroCouponBond(face=70, maturity=5)

figure = pyplot.figure(figsize=(11, 4.6), layout="constrained")
left, right = (
    figure.add_subplot(1, 2, 1, title="Convergence"),
    figure.add_subplot(1, 2, 2, projection="3d", title="The bond"),
)
for scheme in (qc.StretchedETD(50, 4), qc.UpwindETD(400, 2)):
    study = qc.convergence_study(
        bond, qc.ExponentialFVMEngine(firm, discretization=scheme), levels=5
    )
    print(study, end="\n\n")
    qc.plot_convergence(study, left, label=type(scheme).__name__)
qc.plot_surface(qc.ExponentialFVMEngine(firm).value_surface(bond), right)
figure.savefig("convergence.png", dpi=80)
