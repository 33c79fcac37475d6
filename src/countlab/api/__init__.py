"""The functions that users call on one data set. They check arguments and hold no statistics."""
