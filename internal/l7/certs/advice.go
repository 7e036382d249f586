package certs

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net/http"
	"slices"
	"time"

	"go.uber.org/zap"
	"golang.org/x/crypto/ocsp"
)

const (
	adviceInterval     = 6 * time.Hour
	stapleRetryDelay   = 10 * time.Minute
	maxOCSPAnswerBytes = 64 << 10
)

// advice is when the authority wants a certificate renewed.
type advice struct {
	about   *x509.Certificate
	renewAt time.Time
	byARI   bool
}

// askAuthority gets its renewal information (ARI, RFC 9773) and an OCSP staple, as far as it
// offers them, and returns when to ask again. The certificate is in use meanwhile.
func (a *acmeManager) askAuthority(ctx context.Context, n *managedName) (next time.Duration) {
	c := n.certificate.Load()
	// A slow answer must not delay a renewal.
	ctx, cancel := context.WithDeadline(ctx, renewalTime(c.Leaf))
	defer cancel()
	next = a.refreshStaple(ctx, n, c)
	if !time.Now().Before(n.dueAt(c.Leaf)) {
		return 0
	}
	if info, err := a.client.GetRenewalInfo(ctx, c.Leaf); err == nil {
		n.advice = advice{about: c.Leaf, renewAt: info.SelectedTime, byARI: true}
	}
	return next
}

func (a *acmeManager) refreshStaple(ctx context.Context, n *managedName, c *tls.Certificate) (next time.Duration) {
	if len(c.Leaf.OCSPServer) == 0 || len(c.Certificate) < 2 {
		return adviceInterval
	}
	answer, err := askOCSP(ctx, c)
	switch {
	case ctx.Err() != nil:
		return 0
	case err != nil:
		a.store.log.Warn("cannot get an OCSP response; the certificate serves without", zap.String("name", n.name), zap.Error(err))
		if old, err := ocsp.ParseResponse(c.OCSPStaple, nil); err != nil || time.Until(old.NextUpdate) < 2*stapleRetryDelay {
			a.setStaple(n, c, nil)
		}
		return stapleRetryDelay
	case answer.Status == ocsp.Revoked:
		a.store.log.Warn("the certificate has been revoked, and is renewed now", zap.String("name", n.name))
		n.advice = advice{about: c.Leaf}
		return 0
	}
	a.setStaple(n, c, answer.Raw)
	return min(adviceInterval, max(time.Until(answer.NextUpdate)/2, time.Minute))
}

// setStaple does nothing if c has been replaced meanwhile.
func (a *acmeManager) setStaple(n *managedName, c *tls.Certificate, staple []byte) {
	if c == nil || bytes.Equal(c.OCSPStaple, staple) {
		return
	}
	stapled := *c
	stapled.OCSPStaple = staple
	n.certificate.CompareAndSwap(c, &stapled)
	a.store.publish()
}

// askOCSP returns an answer that says revoked, or one that is fit to be stapled.
func askOCSP(ctx context.Context, c *tls.Certificate) (*ocsp.Response, error) {
	issuer, err := x509.ParseCertificate(c.Certificate[1])
	if err != nil {
		return nil, err
	}
	question, err := ocsp.CreateRequest(c.Leaf, issuer, nil)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, c.Leaf.OCSPServer[0], bytes.NewReader(question))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/ocsp-request")
	response, err := (&http.Client{Timeout: peerTimeout}).Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	raw, err := io.ReadAll(io.LimitReader(response.Body, maxOCSPAnswerBytes))
	if err != nil {
		return nil, err
	}
	answer, err := ocsp.ParseResponseForCert(raw, c.Leaf, issuer)
	switch {
	case err != nil:
		return nil, err
	case answer.Certificate != nil && !answer.Certificate.Equal(issuer) && !slices.Contains(answer.Certificate.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning):
		return nil, errors.New("its signer is not an OCSP responder of the issuer") // RFC 6960, section 4.2.2.2
	case answer.Status != ocsp.Revoked && (answer.Status != ocsp.Good || answer.NextUpdate.Before(time.Now())):
		return nil, errors.New("it is out of date, or does not know the certificate")
	}
	return answer, nil
}
