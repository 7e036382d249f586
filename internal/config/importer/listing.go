package importer

import (
	"regexp"
	"strings"
)

// The lines of `ipvsadm -Ln`, with single spaces. A named group is the option of that name.
var (
	listingHeading = regexp.MustCompile(`^(IP Virtual Server version .*|Prot LocalAddress:Port Scheduler Flags|-> RemoteAddress:Port Forward (TunnelInfo )?Weight ActiveConn InActConn)$`)
	listedService  = regexp.MustCompile(`^(?:(TCP|UDP|SCTP) (\S+)|(FWM) (\d{1,10})(?P<ipv6> IPv6)?) (?P<scheduler>[a-z]\w*)(?: \((?P<sched_flags>\S+)\))?` +
		`(?: persistent (?P<persistent>\d{1,10})(?: mask (?P<netmask>\S+))?)?(?: pe (?P<pe>\S+))?(?P<ops> ops)?$`)
	listedServer = regexp.MustCompile(`^-> (?P<real_server>\S+) (?:(?P<masquerading>Masq)|(?P<ipip>Tunnel)|Route|Local)` +
		`(?: (?:(?P<tun_type>[a-z]+)(?::(?P<tun_port>\d{1,5}))?(?::(?:-c|(?P<tun_csum>r?\+c)))?|n/a))? (?P<weight>\d{1,10}) \d+ \d+$`)
)

func listedOptions(pattern *regexp.Regexp, match []string) map[string]string {
	options := map[string]string{}
	for i, name := range pattern.SubexpNames() {
		if name != "" && match[i] != "" {
			options[strings.ReplaceAll(name, "_", "-")] = match[i]
		}
	}
	return options
}

// readListing reads the output of `ipvsadm -Ln`, also with --tun-info.
func (im *importer) readListing(listing string) (virtuals []*virtualService, err error) {
	at := im.whole
	for text := range strings.Lines(listing) {
		at.Line++
		text = strings.Join(strings.Fields(text), " ")
		service, server := listedService.FindStringSubmatch(text), listedServer.FindStringSubmatch(text)
		switch {
		case service != nil:
			r := rule{at, listedOptions(listedService, service)}
			address := virtualAddress{at, strings.ToLower(service[1]), service[2], false}
			if service[3] != "" {
				address = virtualAddress{at, "fwmark", service[4], r.has("ipv6")}
			}
			virtuals = append(virtuals, &virtualService{rule: r, addresses: []virtualAddress{address}})
		case server != nil && virtuals != nil:
			v, r := virtuals[len(virtuals)-1], rule{at, listedOptions(listedServer, server)}
			v.servers = append(v.servers, realServer{rule: r})
			if r.has("ipip") && !r.has("tun-type") {
				im.note(v.at, "the listing does not show the type of tunnel, so it is taken for ipip; `ipvsadm -Ln --tun-info` shows it")
			}
		case text == "", text[0] == '#', listingHeading.MatchString(text):
		case virtuals == nil && strings.Contains(text, "ipvsadm "): // the prompt, in a pasted listing
		default:
			return nil, errorAt(at, "%s is not a whole line of the table of services; give the output of `ipvsadm -Ln`, with no other option but --tun-info", quote(text))
		}
	}
	return virtuals, nil
}
