//! How far the cluster's log has got, in terms that every node shares.

/// A place in the cluster's log. A restored etcd rewinds its revisions, and gets a new epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Mark {
    pub epoch: u64,
    pub revision: i64,
}
