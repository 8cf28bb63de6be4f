"""What crosses the wire: messages, topics, the MQTT connection and broker start-up.

    messages, topics              what is said, and where (docs/protocol.md)
    codec, parts                  messages as bytes
    layouts, hot_path             quicker ways to pack and build the messages of every tick
    address, connection           where the broker is, and a connection that repairs itself
    session, diagnosis            one MQTT connection, and why an attempt to connect failed
    broker                        starting a broker
    hardware, limits, errors      definitions that the agents, the plant and the lab share
    log, relay                    output that never blocks a control loop

This package is private: its names may change from one release to the next.
"""
