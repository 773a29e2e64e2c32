#include <stddef.h>
#include <stdio.h>

#include <rte_log.h>

#include "shim.h"

#define SAME_FIELD(field)                                                                              \
	_Static_assert(offsetof(struct shim_mbuf, field) == offsetof(struct rte_mbuf, field) &&        \
			       sizeof(((struct shim_mbuf *)0)->field) == sizeof(((struct rte_mbuf *)0)->field), \
		       "this DPDK lays out rte_mbuf." #field " differently")

SAME_FIELD(buf_addr);
SAME_FIELD(data_off);
SAME_FIELD(nb_segs);
SAME_FIELD(pkt_len);
SAME_FIELD(data_len);
SAME_FIELD(buf_len);
SAME_FIELD(next);

int shim_errno(void)
{
	return rte_errno;
}

static ssize_t write_log(void *sink, const char *text, size_t len)
{
	((void (*)(const char *, size_t))sink)(text, len);
	return len;
}

bool shim_log_to(void (*sink)(const char *text, size_t len))
{
	FILE *stream = fopencookie(sink, "w", (cookie_io_functions_t){.write = write_log});

	return stream != NULL && rte_openlog_stream(stream) == 0;
}

bool shim_link_up(uint16_t port)
{
	struct rte_eth_link link = {0};
	int status = rte_eth_link_get_nowait(port, &link);

	/* A driver that cannot tell has no link to lose. */
	return status == -ENOTSUP || (status == 0 && link.link_status == RTE_ETH_LINK_UP);
}

struct shim_mbuf *shim_alloc(struct rte_mempool *pool)
{
	return (struct shim_mbuf *)rte_pktmbuf_alloc(pool);
}

void shim_free(struct shim_mbuf *mbuf)
{
	rte_pktmbuf_free((struct rte_mbuf *)mbuf);
}

uint16_t shim_receive(uint16_t port, uint16_t queue, struct shim_mbuf **mbufs, uint16_t room)
{
	return rte_eth_rx_burst(port, queue, (struct rte_mbuf **)mbufs, room);
}

uint16_t shim_send(uint16_t port, uint16_t queue, struct shim_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, (struct rte_mbuf **)mbufs, count);
}
