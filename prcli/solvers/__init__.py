"""The phase retrieval methods, one in each file or folder, and the driver that runs them."""
