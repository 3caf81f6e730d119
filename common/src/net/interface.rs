use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use super::Family;
use crate::sys;
use crate::units::BitRate;

/// One address of one network interface.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Interface {
    /// Such as `eth0`.
    pub name: String,
    /// The address that packets come from.
    pub address: IpAddr,
    pub(super) index: u32,
}

/// Why no interface was chosen.
#[derive(Debug, thiserror::Error)]
pub enum InterfaceError {
    /// The system would not say.
    #[error("cannot list the network interfaces")]
    List(#[from] io::Error),
    /// There is no such name or address.
    #[error("no interface {wanted:?} with an address here; give --interface one of: {choices}")]
    Unknown {
        /// What the user wrote.
        wanted: String,
        /// What there is.
        choices: String,
    },
}

impl Interface {
    /// Every address of every interface.
    fn addresses() -> io::Result<Vec<Self>> {
        let convert = |found: if_addrs::Interface| Self {
            address: found.ip(),
            index: found.index.unwrap_or(0),
            name: found.name,
        };
        Ok(if_addrs::get_if_addrs()?.into_iter().map(convert).collect())
    }

    /// The interface with that name or address, or with `None` all of them. Each appears once for
    /// each family that it has an address in.
    pub fn select(wanted: Option<&str>) -> Result<Vec<Self>, InterfaceError> {
        let mut found = Self::addresses()?;
        if let Some(wanted) = wanted {
            found.retain(|it| it.name == wanted || wanted.parse() == Ok(it.address));
            if found.is_empty() {
                return Err(InterfaceError::Unknown {
                    wanted: wanted.into(),
                    choices: Self::choices(),
                });
            }
        }
        let link_local =
            |it: &Self| matches!(it.address, IpAddr::V6(a) if a.is_unicast_link_local());
        found.sort_by_key(|it| (it.index, it.address.is_ipv6(), link_local(it)));
        found.dedup_by_key(|it| (it.name.clone(), it.family()));
        Ok(found)
    }

    /// Of these interfaces, the one that the route to `address` leaves by, or else the only one of
    /// its family. Nothing is sent.
    pub fn towards(address: IpAddr, interfaces: &[Self]) -> Option<&Self> {
        let route = || {
            let socket =
                socket2::Socket::new(Family::of(address).domain(), socket2::Type::DGRAM, None)
                    .ok()?;
            socket.connect(&SocketAddr::new(address, 9).into()).ok()?;
            let local = socket.local_addr().ok()?.as_socket()?.ip();
            Self::addresses().ok()?.into_iter().find(|it| it.address == local)
        };
        let (route, family) =
            (route(), interfaces.iter().filter(|it| it.family() == Family::of(address)));
        let only = family.clone().next().filter(|_| family.clone().count() == 1);
        family.clone().find(|it| route.as_ref().is_some_and(|route| route.name == it.name)).or(only)
    }

    /// The interfaces, for a message.
    pub fn choices() -> String {
        let mut all = Self::select(None).unwrap_or_default();
        all.dedup_by_key(|it| it.name.clone());
        let choices: Vec<_> =
            all.iter().map(|it| format!("{} ({})", it.name, it.address)).collect();
        if choices.is_empty() { "(none is up)".into() } else { choices.join(", ") }
    }

    /// IPv4 or IPv6.
    pub fn family(&self) -> Family {
        Family::of(self.address)
    }

    /// A port of its address, to bind.
    pub fn socket_address(&self, port: u16) -> SocketAddr {
        match self.address {
            IpAddr::V6(address) if address.is_unicast_link_local() => {
                SocketAddrV6::new(address, port, 0, self.index).into()
            }
            address => SocketAddr::new(address, port),
        }
    }

    /// The largest IP packet that it sends whole, where the system says.
    pub fn mtu(&self) -> Option<u32> {
        sys::interface_mtu(&self.name)
    }

    /// The link's speed, where the system says.
    pub fn speed(&self) -> Option<BitRate> {
        sys::interface_speed(&self.name)
            .map(|megabits| BitRate::from_bps(f64::from(megabits) * 1e6))
    }
}
