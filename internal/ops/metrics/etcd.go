package metrics

import "example.com/fwd/internal/admin"

func (s familySet) etcd(etcd *admin.Etcd) {
	if etcd == nil {
		return
	}
	s.boolGauge("fwd_etcd_connected", "Whether the node is watching etcd.", nil, etcd.Endpoint != "")
	s.gauge("fwd_etcd_version", "The version from etcd that is in force.", nil, float64(etcd.InForce))
	s.boolGauge("fwd_etcd_version_refused", "Whether the node has refused the newest version.", nil, etcd.Refusal != "")
}
