"""What a finished analysis gives the user: text, arrays and a picture."""
