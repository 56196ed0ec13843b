"""What both ends of a connection share: addresses, secrets and the conversion to and from protobuf."""
