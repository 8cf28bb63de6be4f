"""What crosses the wire: messages, topics, the MQTT connection and broker start-up. Private."""
