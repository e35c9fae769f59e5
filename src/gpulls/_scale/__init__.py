"""Problems that are never in memory whole: streams of rows, and operators."""
