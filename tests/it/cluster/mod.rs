//! Real processes on a real etcd.

mod faults;
mod leases;
mod log;
mod peers;
mod security;
