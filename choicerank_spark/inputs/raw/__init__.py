"""From a publisher's raw files to transitions and per-node traffic."""
