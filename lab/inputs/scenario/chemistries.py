"""The open-circuit voltage of one cell, for the built-in chemistries. All are at 25 °C.

The points were computed from the electrode potentials in PyBaMM's parameter sets (BSD licence):

    lfp          Prada2013, an A123 26650 cell. Prada et al., J. Electrochem. Soc. 160, A616 (2013)
    nmc          Chen2020, an LG M50 cell. Chen et al., J. Electrochem. Soc. 167, 080534 (2020)
    lead-acid    Sulzer2019. Sulzer et al., J. Electrochem. Soc. 166, A2363 (2019). The state of
                 charge is the share of the acid that is left

They leave out hysteresis, which is some tens of millivolts for LFP.
"""

from pnpgrid.bus.battery import Curve

CHEMISTRIES: dict[str, Curve] = {
    "lfp": (
        *((0.0, 2.0), (0.02, 2.46), (0.05, 2.785), (0.1, 2.978), (0.15, 3.108), (0.2, 3.168)),
        *((0.3, 3.206), (0.4, 3.252), (0.5, 3.266), (0.6, 3.269), (0.7, 3.274), (0.8, 3.31)),
        *((0.9, 3.314), (0.95, 3.316), (0.98, 3.35), (1.0, 3.6)),
    ),
    "nmc": (
        *((0.0, 2.5), (0.02, 2.862), (0.05, 3.109), (0.1, 3.296), (0.15, 3.434), (0.2, 3.485)),
        *((0.3, 3.581), (0.4, 3.667), (0.5, 3.751), (0.6, 3.841), (0.7, 3.948), (0.8, 4.042)),
        *((0.9, 4.097), (0.95, 4.124), (0.98, 4.164), (1.0, 4.2)),
    ),
    "lead-acid": (
        *((0.01, 1.773), (0.02, 1.802), (0.05, 1.85), (0.1, 1.888), (0.2, 1.932), (0.3, 1.964)),
        *((0.4, 1.994), (0.5, 2.022), (0.6, 2.05), (0.7, 2.078), (0.8, 2.107), (0.9, 2.136)),
        (1.0, 2.165),
    ),
}
