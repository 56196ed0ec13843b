"""What a cell tells operators about itself. No scheduling decision reads any of it."""
