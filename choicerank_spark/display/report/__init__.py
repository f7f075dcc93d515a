"""The HTML reports. Read `page` first; `assets/report` has the scripts that draw its `excerpt`."""
