"""A folder of its own, since asv imports every module here and installs no peers."""
