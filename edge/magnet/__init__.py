"""The ECG inside the magnet: MHD removal, analysis and a forward model."""
