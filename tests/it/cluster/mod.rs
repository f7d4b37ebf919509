//! Real processes on a real etcd.

mod faults;
mod leases;
mod log;
mod operating;
mod peers;
mod security;
