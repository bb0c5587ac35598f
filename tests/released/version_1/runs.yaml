version: 1
runs:
  - {name: drive, logs: [gps=drive.csv], truth: drive.csv}
