"""The live dashboard: one more MQTT client, and the page that it serves."""
