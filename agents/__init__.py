"""One DGU's mind: design, certificate, control law and the agent process. Private.

Nothing here can name a line or a neighbour.
"""
