package acl

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/gaissmai/bart"
	"github.com/oschwald/maxminddb-golang/v2"
)

// maxNetworks bounds the walk through a database, gaps included. A damaged
// tree can have a path for every address.
const maxNetworks = 1 << 25

// Country is an ISO 3166-1 code in upper case.
type Country [2]byte

func (c Country) String() string { return string(c[:]) }

// ParseCountry reads two letters in either case.
func ParseCountry(text string) (Country, bool) {
	if len(text) != 2 || !isLetter(text[0]) || !isLetter(text[1]) {
		return Country{}, false
	}
	return Country([]byte(strings.ToUpper(text))), true
}

// GeoIP is the networks of some countries, copied out of a database so that a
// lookup decodes nothing and the file may be replaced.
type GeoIP struct {
	networks bart.Table[Country]
	found    map[Country]bool
}

// ReadGeoIP takes the wanted countries from a database in MaxMind's format.
func ReadGeoIP(database []byte, wanted map[Country]bool) (*GeoIP, error) {
	reader, err := maxminddb.OpenBytes(database)
	if err != nil {
		return nil, err
	}
	geoIP, byOffset, seen := &GeoIP{found: map[Country]bool{}}, map[uintptr]Country{}, 0
	for network := range reader.Networks(maxminddb.IncludeNetworksWithoutData()) {
		seen++
		switch {
		case seen > maxNetworks:
			return nil, fmt.Errorf("it has more than %d networks", maxNetworks)
		case network.Err() != nil:
			return nil, network.Err()
		case !network.Found():
			continue
		}
		country, known := byOffset[network.Offset()]
		if !known {
			country, err = countryOf(network)
			if err != nil {
				return nil, err
			}
			byOffset[network.Offset()] = country
		}
		if wanted[country] {
			geoIP.networks.Insert(network.Prefix(), country)
			geoIP.found[country] = true
		}
	}
	return geoIP, nil
}

// countryOf returns the country where a network is used, or else where it is
// registered. Some vendors' databases have a plain code, as country_code or as country.
func countryOf(network maxminddb.Result) (Country, error) {
	var code string
	err := network.DecodePath(&code, "country_code")
	for _, key := range []string{"country", "registered_country"} {
		if err == nil && code == "" {
			if err = network.DecodePath(&code, key, "iso_code"); err != nil {
				err = network.DecodePath(&code, key)
			}
		}
	}
	country, _ := ParseCountry(code)
	return country, err
}

// Has reports whether a wanted country has any network.
func (a *GeoIP) Has(country Country) bool { return a.found[country] }

// Len counts the networks.
func (a *GeoIP) Len() int { return a.networks.Size() }

func (a *GeoIP) locate(client netip.Addr) Country {
	country, _ := a.networks.Lookup(client)
	return country
}
