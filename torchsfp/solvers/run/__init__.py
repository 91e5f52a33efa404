"""What every stage works with: the program, the driver, and the verdict on what a stage claims."""
