"""The physics: circuit, clock, event handling, recorder and the plant process. Private."""
