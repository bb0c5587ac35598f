"""Finds the serialised messages in the files of a ROS bag, also in those that a killed recorder leaves."""
