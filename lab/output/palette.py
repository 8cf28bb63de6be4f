"""The colour of each DGU, which is the same on the dashboard and in a report."""

PALETTE = (
    *("#1f6fc4", "#e07000", "#12905a", "#cc3d7e", "#7a52c7"),
    *("#0f9bb0", "#8c5a2b", "#8a9400", "#d23b2e", "#48525c"),
)
