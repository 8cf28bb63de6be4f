"""One DGU's mind: design, certificate, control law and the agent process. Private.

Nothing here can learn a line, or hear of a DGU that has not been declared its peer.
"""
