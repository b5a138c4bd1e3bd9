"""Reading measurements, and saving models and samples."""
