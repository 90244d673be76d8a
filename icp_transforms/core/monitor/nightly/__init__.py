"""What `icp monitor` carries from one run to the next, so that many runs add up to one."""
