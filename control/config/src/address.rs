//! Readers for IP addresses, prefixes and MAC addresses.

use std::net::IpAddr;

use ipnet::IpNet;
use wire::Mac;

use crate::error::Result;
use crate::field::Field;

impl Field<'_> {
    /// A unicast address.
    pub fn address(self) -> Result<IpAddr> {
        let text = self.text()?;
        let address = text.parse().map_err(|_| {
            let help = if text.contains('/') {
                "leave out the prefix length"
            } else {
                "write it as \"192.0.2.1\" or \"2001:db8::1\", with no leading zeros; names are not looked up"
            };
            self.problem(format!("\"{text}\" is not an IP address"), help)
        })?;
        self.unicast(address)
    }

    /// A unicast address with the length of its subnet.
    pub fn port_address(self) -> Result<IpNet> {
        let net = self.network()?;
        let address = self.unicast(net.addr())?;
        if net.prefix_len() == 0 {
            return Err(
                self.problem("a subnet cannot have length 0", "use a [[route]] for the default route")
            );
        }
        // A /31 has neither a network nor a broadcast address.
        if address.is_ipv4() && net.prefix_len() < 31 && [net.network(), net.broadcast()].contains(&address) {
            let cause = format!("{address} is the network or broadcast address of {}", net.trunc());
            return Err(self.problem(cause, "write this node's own address in the subnet"));
        }
        Ok(net)
    }

    pub fn prefix(self) -> Result<IpNet> {
        let net = self.network()?;
        if net != net.trunc() {
            return Err(self
                .problem(format!("{net} has host bits set"), format!("did you mean \"{}\"?", net.trunc())));
        }
        if net.addr().is_multicast() && net.broadcast().is_multicast() {
            return Err(self.problem(format!("{net} is multicast"), "only unicast is routed"));
        }
        Ok(net)
    }

    pub fn mac(self) -> Result<Mac> {
        let text = self.text()?;
        let mac = text
            .parse::<Mac>()
            .map_err(|help| self.problem(format!("\"{text}\" is not a MAC address"), help.to_string()))?;
        if mac.is_multicast() || mac == Mac([0; 6]) {
            let help = "use one that is not all zeros and has an even first byte, such as 02:00:00:00:00:01";
            return Err(self.problem(format!("{mac} is not a unicast MAC address"), help));
        }
        Ok(mac)
    }

    fn network(self) -> Result<IpNet> {
        let text = self.text()?;
        // The standard parser refuses leading zeros, which some programs read as octal.
        let parts = text
            .split_once('/')
            .and_then(|(address, length)| Some((address.parse().ok()?, length.parse().ok()?)));
        parts.and_then(|(address, length)| IpNet::new(address, length).ok()).ok_or_else(|| {
            self.problem(
                format!("\"{text}\" is not an address with a prefix length"),
                "write ADDRESS/LENGTH, with no leading zeros, and a length up to 32 (IPv4) or 128 (IPv6)",
            )
        })
    }

    fn unicast(self, address: IpAddr) -> Result<IpAddr> {
        let kind = match address {
            _ if address.is_multicast() => "a multicast",
            _ if address.is_unspecified() => "the unspecified",
            _ if address.is_loopback() => "a loopback",
            _ if address.to_canonical() != address => "an IPv4-mapped",
            IpAddr::V4(address) if address.is_broadcast() => "the broadcast",
            _ => return Ok(address),
        };
        Err(self.problem(
            format!("{address} is {kind} address"),
            "use a unicast address that can appear on a link",
        ))
    }
}

/// IPv6 only: 169.254.0.0/16 is numbered and routed like any other subnet.
pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
