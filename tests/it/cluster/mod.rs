//! Real processes on a real etcd.

mod differing;
mod faults;
mod fresh;
mod leases;
mod log;
mod operating;
mod peers;
mod security;
