"""Published values, as data.

Unless noted they are from M. Tucci, S. Riverso and G. Ferrari-Trecate, "Voltage stabilization in DC
microgrids: an approach based on line-independent plug-and-play controllers", arXiv 1609.02456.
"""

from pnpgrid.agents.config import Gains
from pnpgrid.bus.hardware import Filter

CREDIT = "Tucci, Riverso and Ferrari-Trecate, arXiv 1609.02456"
SIGMA = 10.0  # σ̄, the number that the designs of all DGUs have in common

# Section 4: the DGUs whose voltages the paper plots at its three events.
PLOTTED = (("1", "5", "6"), ("1", "5", "6"), ("1", "4"))

# The gains of DGUs 1 to 6 in the simulations of the authors' laboratory
# (GitHub, DecodEPFL/attack_detection_DCmG_simulations).
LABORATORY_GAINS = (
    Gains(-2.134, -0.163, 13.553),
    Gains(-0.869, -0.050, 48.285),
    Gains(-0.480, -0.108, 30.673),
    Gains(-6.990, -0.175, 102.960),
    Gains(-0.101, -0.010, 16.393),
    Gains(-2.134, -0.163, 13.553),
)

# Appendix A: two DGUs and the line between them. A filter is Rt (Ω), Lt (H) and Ct (F).
PAIR = (Filter(0.1, 1.8e-3, 2.2e-3), Filter(0.2, 1.7e-3, 2e-3))
PAIR_LINE = 0.05  # Ω
# For each DGU: the diagonal of Q, and R.
LQR_WEIGHTS = (((1e-3, 1e-2, 1e3), 0.1), ((1e-2, 1e-2, 1e4), 1e-2))
# The eigenvalues of each DGU's own closed loop, in 1/s.
DECOUPLED = {
    "lqr": ((-9062.9, -194.5, -14.3), (-9971.7, -606.4, -48.6)),
    "pole_placement": ((-8519.0, -530.4, -1.46), (-9373.4, -571.9, -1.44)),
}
# The eigenvalues of the two DGUs together, in 1/s.
COUPLED = {
    "lqr": (-19077, 20 + 560j, 20 - 560j, -690, -161, -11),
    "pole_placement": (-18803, 23 + 2319j, 23 - 2319j, -237, -0.16, -0.13),
}

# Appendix B.2. DGU 1 is the hub, and the lines lead to DGUs 2, 3 and 4.
STAR = (
    Filter(0.2, 1.8e-3, 2.2e-3),
    Filter(0.3, 2e-3, 2.2e-3),
    Filter(0.1, 2.2e-3, 2.2e-3),
    Filter(0.5, 3e-3, 2.2e-3),
)
STAR_LINES = (0.05, 0.07, 0.03)  # Ω
STAR_ETA = 1e-4  # η, the first entry of each DGU's P
STAR_WEIGHTS = (1e-6, 1e-2, 1e-3)  # of γ, β and ζ in the LMI's cost
STAR_FEASIBLE = (True, True, False)  # whether DGU 1 finds a design as DGU 2, 3 and 4 plugs in
