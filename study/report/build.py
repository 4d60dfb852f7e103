def write_report(store):
    (store.folder/'report.html').write_text('x');(store.folder/'results.csv').write_text('x')
def print_summary(store): print(store.results)
