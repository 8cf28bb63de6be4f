"""Plants that are not the emulator: an FMU, or a simulator or rig over UDP. See docs/outside.md."""
