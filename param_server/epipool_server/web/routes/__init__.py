"""Every blueprint."""
