"""What happens on the optical table."""
