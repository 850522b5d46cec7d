"""What a part can do beyond its protocol. It inherits from those that apply, and each has a sound default."""
