"""What mboxes share, over Redis. No packet and no request waits for any of it."""
