"""The columns of MATPOWER's matrices, counted from 0, as appendix B of its manual names them."""

# mpc.bus
BUS_I = 0  # the bus number
BUS_TYPE = 1
PD = 2  # active power demand, MW
QD = 3  # reactive power demand, MVAr
GS = 4  # shunt conductance, as the MW that it draws at the base voltage
BS = 5  # shunt susceptance, as the MVAr that it injects at the base voltage
BASE_KV = 9  # base voltage, kV

# mpc.gen
GEN_BUS = 0  # the number of its bus
PG = 1  # active power output, MW
VG = 5  # voltage set-point, per unit
GEN_STATUS = 7  # above 0 if it is in service
PMAX = 8  # largest active power output, MW

# mpc.branch
F_BUS = 0  # the number of the bus at its start
T_BUS = 1  # the number of the bus at its end
BR_R = 2  # resistance, per unit
BR_X = 3  # reactance, per unit
BR_B = 4  # line charging susceptance, per unit
RATE_A = 5  # long-term limit, MVA; 0 means no limit
TAP = 8  # a transformer's turns ratio; 0 for a line
SHIFT = 9  # a transformer's phase shift, degrees
BR_STATUS = 10  # 1 if it is in service

# mpc.dcline
DCLINE_STATUS = 2  # 1 if it is in service; the manual calls this BR_STATUS too


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's functions return, in their order: names of columns, which are counted from 1.
COLUMN_NUMBERS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
}
