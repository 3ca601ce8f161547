"""The default ECG detector. docs/ecg.md gives the method."""
