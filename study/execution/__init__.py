"""Everything that knows Ray: the cluster, Tune, trials and tasks."""
