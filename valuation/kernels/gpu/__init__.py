"""The projection and its sums on a GPU. A run without one imports only `availability`."""
