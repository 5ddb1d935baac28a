"""What happens next: the wait for one event, and the count over a horizon."""
