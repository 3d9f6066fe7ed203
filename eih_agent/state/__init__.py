"""What outlasts a power cut: sealed files, the settings' revisions, and their writing."""
