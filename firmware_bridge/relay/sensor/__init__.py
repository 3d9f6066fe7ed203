"""The sensor's end of the data path: finding files and uploading them."""
