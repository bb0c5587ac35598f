"""Converts to and from ROS messages. Only `session` imports rclpy. Bags are read and written in `logs`."""
