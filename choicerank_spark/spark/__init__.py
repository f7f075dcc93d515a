"""The session, the jar and the machine: where a run takes place, and what that allows."""
