"""A problem's data on its mesh, as numbers: load moments, held directions and rigid motions."""
