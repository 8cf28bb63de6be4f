"""What crosses the wire: messages, topics, the MQTT link and broker start-up. Private."""
