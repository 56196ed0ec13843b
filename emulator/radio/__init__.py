"""The uplink itself. It shares no logic with the scheduler, whose answers it checks."""
