"""The functions that users call on a data set or a study. They check arguments and hold no statistics."""
