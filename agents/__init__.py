"""The agent: the controller of one DGU. Start with law.py; docs/theory.md has the equations.

    Control, at every tick
        law           the paper's control law
        shaping       the paper's optional pre-filter and load compensator
        sharing       the built-in second layer, which shares current between peers
        control       puts the law and a second layer together
        sample        all that a controller is told
    Design, once
        design        chooses the gains from the DGU's own filter
        lmi           solves the paper's LMI
        certificate   the paper's condition and the passivity test
        link_test     the link test, with the arithmetic in polynomials
        boost         the operating points at which a boost converter must pass it
        examination   applies those tests to one DGU
    The user's own controller
        custom        loads and calls the user's class
        isolation     keeps the user's code of different agents apart
        droop         an example of such a class
    Talking to the plant
        config        all that an agent is told at its start
        core          `Agent`, the state machine
        probe         measures the round trip, to choose an age limit
        sequence      decides which measurements to accept
        process       runs an `Agent` on a connection to the broker

Nothing here can learn a line, or hear of a DGU that has not been declared its peer. This package is
private: its names may change from one release to the next.
"""
