"""What a phone tells the phones that it met, and reads from them."""
